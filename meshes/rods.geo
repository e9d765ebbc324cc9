// The unit cube with n rods through it along z, each of which is a handle. n = 0 gives the cube.
SetFactory("OpenCASCADE");
DefineConstant[ n = 50, radius = 0.22 ]; // radius in lattice spacings
columns = Max(Ceil(Sqrt(n)), 1);
rows = Ceil(n / columns);
DefineConstant[ h = 0.3 / columns ];

x0 = 0; x1 = 1; y0 = 0; y1 = 1; z0 = 0; z1 = 1;
Box(1) = {0, 0, 0, 1, 1, 1};
For i In {0:n - 1}
  Cylinder(2 + i) = {
    (i % columns + 0.5) / columns, (Floor(i / columns) + 0.5) / rows, 0, 0, 0, 1, radius / columns
  };
EndFor
If (n > 0)
  BooleanDifference{ Volume{1}; Delete; }{ Volume{2:n + 1}; Delete; }
EndIf
Include "duct.inc";
If (n > 0)
  Physical Surface("rods", 4) = {obstacle()};
EndIf
Mesh.MeshSizeMax = h;
