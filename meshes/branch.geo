// A pipe of diameter 1 along x, from which a narrower one branches off in the plane z = 0.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.2, radius = 0.36, angle = 50 ]; // of the branch; the angle in degrees

dx = 2.6 * Cos(angle * Pi / 180); dy = 2.6 * Sin(angle * Pi / 180);
Cylinder(1) = {-2, 0, 0, 5, 0, 0, 0.5};
Rotate {{1, 0, 0}, {0, 0, 0}, Pi / 2} { Volume{1}; } // keeps its seam away from the junction
Cylinder(2) = {0, 0, 0, dx, dy, 0, radius};
BooleanUnion{ Volume{1}; Delete; }{ Volume{2}; Delete; }

e = 0.05; b = radius + e;
inlet() = Surface In BoundingBox{-2 - e, -1, -1, -2 + e, 1, 1};
outlet() = Surface In BoundingBox{3 - e, -1, -1, 3 + e, 1, 1};
branch() = Surface In BoundingBox{dx - b, dy - b, -b, dx + b, dy + b, b};
walls() = Surface{:};
walls() -= {inlet(), outlet(), branch()};
Physical Surface("inlet", 1) = {inlet()};
Physical Surface("outlet", 2) = {outlet()};
Physical Surface("walls", 3) = {walls()};
Physical Surface("branch", 4) = {branch()};
Physical Volume("fluid", 10) = Volume{:};
Mesh.MeshSizeMax = h;
