// The unit cube, unstructured. With h_near < h it is graded towards the corner at the origin.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.12, h_near = h, growth = 0.25 ];

x0 = 0; x1 = 1; y0 = 0; y1 = 1; z0 = 0; z1 = 1;
Box(1) = {0, 0, 0, 1, 1, 1};
Include "duct.inc";

Field[1] = MathEval;
Field[1].F = "Sqrt(x^2 + y^2 + z^2)";
Include "grading.inc";
