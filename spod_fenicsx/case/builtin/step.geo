// A backward-facing step of height 1. The control acts on the step's face.
DefineConstant[ size = 0.1 ];

Point(1) = {-1, 0, 0, size};
Point(2) = {0, 0, 0, size};
Point(3) = {0, -1, 0, size};
Point(4) = {5, -1, 0, size};
Point(5) = {5, 1, 0, size};
Point(6) = {-1, 1, 0, size};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 5};
Line(5) = {5, 6};
Line(6) = {6, 1};
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Curve("inlet", 1) = {6};
Physical Curve("wall", 2) = {1, 3, 5};
Physical Curve("control", 3) = {2};
Physical Curve("outlet", 4) = {4};
Physical Surface("fluid", 9) = {1};
