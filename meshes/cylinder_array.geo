// One period of a square array of cylinders: the unit square less a disc of area c.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.05, c = 0.3 ];

Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {0.5, 0.5, 0, Sqrt(c / Pi)};
BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }

e = 1e-4;
left() = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
right() = Curve In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, e};
bottom() = Curve In BoundingBox{-e, -e, -e, 1 + e, e, e};
top() = Curve In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, e};
Periodic Curve{right()} = {left()} Translate{1, 0, 0};
Periodic Curve{top()} = {bottom()} Translate{0, 1, 0};
Physical Curve("cylinder", 1) = Curve In BoundingBox{e, e, -e, 1 - e, 1 - e, e};
Physical Surface("fluid", 10) = Surface{:};
Mesh.MeshSizeMax = h;
