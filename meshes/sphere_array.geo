// One period of a simple cubic array of spheres: the unit cube less a ball of volume c.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.14, c = 0.125 ];

Box(1) = {0, 0, 0, 1, 1, 1};
Sphere(2) = {0.5, 0.5, 0.5, (0.75 * c / Pi)^(1 / 3)};
BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }

e = 1e-4;
For axis In {0:2}
  dx = (axis == 0); dy = (axis == 1); dz = (axis == 2);
  low() = Surface In BoundingBox{-e, -e, -e, 1 - dx + e, 1 - dy + e, 1 - dz + e};
  high() = Surface In BoundingBox{dx - e, dy - e, dz - e, 1 + e, 1 + e, 1 + e};
  Periodic Surface{high()} = {low()} Translate{dx, dy, dz};
EndFor
Physical Surface("sphere", 1) = Surface In BoundingBox{e, e, e, 1 - e, 1 - e, 1 - e};
Physical Volume("fluid", 10) = Volume{:};
Mesh.MeshSizeMax = h;
Mesh.MeshSizeFromCurvature = 2.8 / h;
Mesh.Algorithm = 1; // MeshAdapt: the default leaves slivers at the poles
