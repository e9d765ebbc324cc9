// The unit square, with a tilted square block of side 0.2 in its upper half. Both are meshed.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.05, h_near = 0.004, growth = 0.3, angle = 20 ]; // the angle in degrees

Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {0.3, 0.6, 0, 0.2, 0.2};
Rotate {{0, 0, 1}, {0.4, 0.7, 0}, angle * Pi / 180} { Surface{2}; }
BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }
around() = Surface{:};
around() -= {2};
Physical Curve("sides", 1) = CombinedBoundary{ Surface{:}; };
Physical Surface("fluid", 10) = {around()};
Physical Surface("block", 11) = {2};

Field[1] = Distance;
Field[1].PointsList = {PointsOf{ Surface{2}; }};
Include "grading.inc";
