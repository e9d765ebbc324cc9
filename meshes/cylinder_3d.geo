// The duct of Schaefer and Turek (1996), case 3D-1Z: a cylinder of diameter 0.1 along z.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.1, h_near = 0.025, growth = 0.3 ];

x0 = 0; x1 = 2.5; y0 = 0; y1 = 0.41; z0 = 0; z1 = 0.41;
Box(1) = {0, 0, 0, x1, y1, z1};
Cylinder(2) = {0.5, 0.2, 0, 0, 0, z1, 0.05};
BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }
Include "duct.inc";
Physical Surface("cylinder", 4) = {obstacle()};

Field[1] = MathEval;
Field[1].F = "Abs(Sqrt((x - 0.5)^2 + (y - 0.2)^2) - 0.05)";
Include "grading.inc";
