// "Call AddDisc;" appends the circle of radius r about (cx, cy) to loops(), and its arcs to arcs().
// It has vertices due east, north, west and south, and cells of size h_near.
arcs() = {};
Macro AddDisc
  p = newp;
  Point(p) = {cx, cy, 0};
  Point(p + 1) = {cx + r, cy, 0, h_near};
  Point(p + 2) = {cx, cy + r, 0, h_near};
  Point(p + 3) = {cx - r, cy, 0, h_near};
  Point(p + 4) = {cx, cy - r, 0, h_near};
  c = newc;
  For quarter In {0:3}
    Circle(c + quarter) = {p + 1 + quarter, p, p + 1 + (quarter + 1) % 4};
  EndFor
  loop = newcl;
  Curve Loop(loop) = {c:c + 3};
  loops() += loop;
  arcs() += {c:c + 3};
Return
