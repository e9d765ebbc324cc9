// The unit cube, with cells 30 times smaller at the origin than far from it.
DefineConstant[ h = 0.15, h_near = h / 30, growth = 1.2 * h ];
Include "box.geo";
