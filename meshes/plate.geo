// The unit square with n x n round holes on a lattice. n = 0 gives the plain square.
DefineConstant[ n = 20, radius = 0.25, h = 0.2 / Max(n, 1) ]; // radius in lattice spacings

h_near = h;
x0 = 0; x1 = 1; y0 = 0; y1 = 1;
Include "channel.inc";
For i In {1:n}
  For j In {1:n}
    cx = (i - 0.5) / n; cy = (j - 0.5) / n; r = radius / n;
    Call AddDisc;
  EndFor
EndFor
Plane Surface(1) = {loops()};
If (n > 0)
  Physical Curve("holes", 4) = {arcs()};
EndIf
Physical Surface("fluid", 10) = {1};
Mesh.MeshSizeMax = h;
