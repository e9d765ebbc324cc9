// The unit square, graded towards its corners: the lid's are singular, the others hold eddies.
DefineConstant[ h = 0.045, h_near = 0.003, growth = 0.22 ];

Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {1, 1, 0};
Point(4) = {0, 1, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Curve("lid", 1) = {3};
Physical Curve("walls", 2) = {1, 2, 4};
Physical Surface("fluid", 10) = {1};

Field[1] = Distance;
Field[1].PointsList = {1:4};
Include "grading.inc";
