// A ring that faces the flow in a square duct. Fluid passes through it and round it.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.24, h_near = 0.07, growth = 0.33, major = 0.26, minor = 0.09 ];

x0 = -0.8; x1 = 1.2; y0 = -0.5; y1 = 0.5; z0 = -0.5; z1 = 0.5;
Box(1) = {x0, y0, z0, x1 - x0, y1 - y0, z1 - z0};
Torus(2) = {0, 0, 0, major, minor};
Rotate {{0, 1, 0}, {0, 0, 0}, Pi / 2} { Volume{2}; }
BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }
Include "duct.inc";
Physical Surface("ring", 4) = {obstacle()};

Field[1] = MathEval;
Field[1].F = Sprintf("Abs(Sqrt(x^2 + (Sqrt(y^2 + z^2) - %g)^2) - %g)", major, minor);
Include "grading.inc";
