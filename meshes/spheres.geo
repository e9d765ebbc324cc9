// The shell between concentric spheres of radius 1 and 2.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.45, h_near = 0.55 * h, growth = h - h_near ];

Sphere(1) = {0, 0, 0, 2};
Sphere(2) = {0, 0, 0, 1};
BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }
inner() = Surface In BoundingBox{-1.5, -1.5, -1.5, 1.5, 1.5, 1.5};
outer() = Surface{:};
outer() -= inner();
Physical Surface("outer", 1) = {outer()};
Physical Surface("inner", 2) = {inner()};
Physical Volume("fluid", 10) = Volume{:};

Field[1] = MathEval;
Field[1].F = "Abs(Sqrt(x^2 + y^2 + z^2) - 1)";
Include "grading.inc";
Mesh.Algorithm = 1; // MeshAdapt: the default leaves slivers at the poles
