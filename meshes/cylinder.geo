// The channel of Schaefer and Turek (1996): [0, 2.2] x [0, 0.41] less a disc of diameter 0.1.
DefineConstant[ h = 0.04, h_near = 0.008, growth = 0.2, x1 = 2.2 ];

x0 = 0; y0 = 0; y1 = 0.41;
Include "channel.inc";
cx = 0.2; cy = 0.2; r = 0.05;
Call AddDisc;
Plane Surface(1) = {loops()};
Physical Curve("cylinder", 4) = {arcs()};
Physical Surface("fluid", 10) = {1};

Field[1] = Distance;
Field[1].CurvesList = {arcs()};
Include "grading.inc";
