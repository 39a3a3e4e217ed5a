// The unit interval in 1/size cells.
DefineConstant[ size = 1/32 ];

Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Line(1) = {1, 2};

Transfinite Curve{1} = Max(1, Round(1/size)) + 1;

Physical Point("left", 1) = {1};
Physical Point("right", 2) = {2};
Physical Curve("domain", 9) = {1};
