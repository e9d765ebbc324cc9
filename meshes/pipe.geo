// A round pipe of diameter 1 along x.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.28, length = 20 ];

Cylinder(1) = {0, 0, 0, length, 0, 0, 0.5};
Physical Surface("inlet", 1) = {3};
Physical Surface("outlet", 2) = {2};
Physical Surface("walls", 3) = {1};
Physical Volume("fluid", 10) = {1};
Mesh.MeshSizeMax = h;
