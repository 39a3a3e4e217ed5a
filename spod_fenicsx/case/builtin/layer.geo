// A layer of 2 pi by 2. `size` is about the width of a cell; the columns fit ten heaters, and the rows are finer
// at the floor and the ceiling.
DefineConstant[ size = 0.21 ];

Point(1) = {0, 0, 0};
Point(2) = {2*Pi, 0, 0};
Point(3) = {2*Pi, 2, 0};
Point(4) = {0, 2, 0};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Transfinite Curve{1, 3} = 10*Max(1, Round(Pi/5/size)) + 1;
Transfinite Curve{2, 4} = 2*Max(2, Round(1.25/size)) + 1 Using Bump 0.4;
Transfinite Surface{1} = {1, 2, 3, 4} Alternate;

Physical Curve("left", 1) = {4};
Physical Curve("right", 2) = {2};
Physical Curve("floor", 3) = {1};
Physical Curve("ceiling", 4) = {3};
Physical Surface("fluid", 9) = {1};
