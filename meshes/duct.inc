// The groups of a volume cut from the box [x0, x1] x [y0, y1] x [z0, z1], with flow along x.
// The surfaces that are not on the box are left in obstacle().
e = 1e-5;
inlet() = Surface In BoundingBox{x0 - e, y0 - e, z0 - e, x0 + e, y1 + e, z1 + e};
outlet() = Surface In BoundingBox{x1 - e, y0 - e, z0 - e, x1 + e, y1 + e, z1 + e};
walls() = Surface In BoundingBox{x0 - e, y0 - e, z0 - e, x1 + e, y0 + e, z1 + e};
walls() += Surface In BoundingBox{x0 - e, y1 - e, z0 - e, x1 + e, y1 + e, z1 + e};
walls() += Surface In BoundingBox{x0 - e, y0 - e, z0 - e, x1 + e, y1 + e, z0 + e};
walls() += Surface In BoundingBox{x0 - e, y0 - e, z1 - e, x1 + e, y1 + e, z1 + e};
obstacle() = Surface{:};
obstacle() -= {inlet(), outlet(), walls()};
Physical Surface("inlet", 1) = {inlet()};
Physical Surface("outlet", 2) = {outlet()};
Physical Surface("walls", 3) = {walls()};
Physical Volume("fluid", 10) = Volume{:};
