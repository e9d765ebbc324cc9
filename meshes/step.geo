// A channel of height 1 with a block of height 0.5 on its floor: two re-entrant corners.
DefineConstant[ h = 0.4 ];

x() = {0, 1, 1, 1.5, 1.5, 5, 5, 0};
y() = {0, 0, 0.5, 0.5, 0, 0, 1, 1};
For i In {0:7}
  Point(i + 1) = {x(i), y(i), 0, h};
EndFor
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};
Physical Curve("inlet", 1) = {8};
Physical Curve("outlet", 2) = {6};
Physical Curve("walls", 3) = {1, 5, 7};
Physical Curve("step", 4) = {2:4};
Physical Surface("fluid", 10) = {1};
