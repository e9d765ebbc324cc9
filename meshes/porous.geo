// A 2 x 1 channel packed with round grains. They are dropped at pseudo-random places, large ones
// first, and kept if they leave a gap to their neighbours and to the walls.
DefineConstant[ h = 0.031, seed = 11, tries = 4000, largest = 0.105, smallest = 0.036, gap = 0.036 ];

x0 = 0; x1 = 2; y0 = 0; y1 = 1;
Include "channel.inc";
xs() = {}; ys() = {}; rs() = {};
state = seed;
For attempt In {0:tries - 1}
  r = smallest + (largest - smallest) * (1 - attempt / tries)^16;
  state = Fmod(16807 * state, 2147483647); // the Park-Miller generator: the same on any machine
  cx = x0 + 0.1 + r + (x1 - x0 - 0.2 - 2 * r) * state / 2147483647;
  state = Fmod(16807 * state, 2147483647);
  cy = y0 + 0.7 * gap + r + (y1 - y0 - 1.4 * gap - 2 * r) * state / 2147483647;
  fits = 1;
  For other In {0:#rs() - 1}
    fits = fits && Hypot(cx - xs(other), cy - ys(other)) > r + rs(other) + gap;
  EndFor
  If (fits)
    xs() += cx; ys() += cy; rs() += r;
    h_near = Min(0.9 * h, 15 * h * r);
    Call AddDisc;
  EndIf
EndFor
Plane Surface(1) = {loops()};
Physical Curve("grains", 4) = {arcs()};
Physical Surface("fluid", 10) = {1};
Mesh.MeshSizeMax = h;
