// A journal bearing: a shaft of radius 1 at (0, -eccentricity) in a housing of radius 2.
DefineConstant[ h = 0.1, eccentricity = 0.5 ];

h_near = h;
loops() = {};
Include "disc.inc";
cx = 0; cy = 0; r = 2;
Call AddDisc;
cy = -eccentricity; r = 1;
Call AddDisc;
Plane Surface(1) = {loops()};
Physical Curve("housing", 1) = {arcs({0:3})};
Physical Curve("shaft", 2) = {arcs({4:7})};
Physical Surface("fluid", 10) = {1};
