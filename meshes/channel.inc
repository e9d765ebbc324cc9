// The rectangle [x0, x1] x [y0, y1] as curve loop 1, with its groups. Holes go in loops().
Point(1) = {x0, y0, 0};
Point(2) = {x1, y0, 0};
Point(3) = {x1, y1, 0};
Point(4) = {x0, y1, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Physical Curve("inlet", 1) = {4};
Physical Curve("outlet", 2) = {2};
Physical Curve("walls", 3) = {1, 3};
loops() = {1};
Include "disc.inc";
