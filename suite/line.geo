// The interval from 0 to 1. An equation scales its own derivatives.
DefineConstant[ size = 0.02 ];
Point(1) = {0, 0, 0, size};
Point(2) = {1, 0, 0, size};
Line(1) = {1, 2};
Physical Point("left") = {1};
Physical Point("right") = {2};
Physical Curve("line") = {1};
