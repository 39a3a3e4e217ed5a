// A square of side 0.1.
DefineConstant[ size = 0.012 ];
Point(1) = {0, 0, 0, size};
Point(2) = {0.1, 0, 0, size};
Point(3) = {0.1, 0.1, 0, size};
Point(4) = {0, 0.1, 0, size};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Physical Curve("wall") = {1, 4};
Physical Curve("belt") = {2};
Physical Curve("lid") = {3};
Physical Surface("fluid") = {1};
