// The cell size is h_near + growth * Field[1], and at most h. Field[1] is a distance.
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].SizeMin = h_near;
Field[2].SizeMax = h;
Field[2].DistMin = 0;
Field[2].DistMax = Max(h - h_near, 1e-9 * h) / growth;
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
