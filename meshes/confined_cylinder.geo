// A cylinder of radius 1 at the origin, midway between walls at y = -2 and y = 2.
DefineConstant[ h = 0.5, h_near = 0.08, growth = 0.15 ];

x0 = -10; x1 = 10; y0 = -2; y1 = 2;
Include "channel.inc";
cx = 0; cy = 0; r = 1;
Call AddDisc;
Plane Surface(1) = {loops()};
Physical Curve("cylinder", 4) = {arcs()};
Physical Surface("fluid", 10) = {1};

Field[1] = Distance;
Field[1].CurvesList = {arcs()};
Include "grading.inc";
