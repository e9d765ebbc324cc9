// A channel of width 1 and length 12, which narrows smoothly around x = 3.
DefineConstant[ h = 0.16, h_near = 0.06, growth = 0.06, throat = 0.45 ];

n = 24;
For side In {0:1}
  For i In {0:n}
    gap = 1 - (1 - throat) * Sin(Pi * i / n)^2;
    Point(100 * side + i + 1) = {2 + 2 * i / n, (side - 0.5) * gap, 0};
  EndFor
  Point(100 * side + 50) = {0, side - 0.5, 0};
  Point(100 * side + 51) = {12, side - 0.5, 0};
  Line(10 * side + 1) = {100 * side + 50, 100 * side + 1};
  Spline(10 * side + 2) = {100 * side + 1 : 100 * side + n + 1};
  Line(10 * side + 3) = {100 * side + n + 1, 100 * side + 51};
EndFor
Line(21) = {50, 150};
Line(22) = {51, 151};
Curve Loop(1) = {1, 2, 3, 22, -13, -12, -11, -21};
Plane Surface(1) = {1};
Physical Curve("inlet", 1) = {21};
Physical Curve("outlet", 2) = {22};
Physical Curve("walls", 3) = {1:3, 11:13};
Physical Surface("fluid", 10) = {1};

Field[1] = MathEval;
Field[1].F = "Abs(x - 3.2)";
Include "grading.inc";
