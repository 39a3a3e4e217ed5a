// A backward-facing step of height 1 between side walls 2 apart. Each half of the step's face is an actuator.
DefineConstant[ size = 0.197 ];

// The cells grow towards the outlet.
Point(1) = {-1, 0, 0, size};
Point(2) = {0, 0, 0, 0.7*size};
Point(3) = {0, -1, 0, size};
Point(4) = {5, -1, 0, 1.5*size};
Point(5) = {5, 1, 0, 1.5*size};
Point(6) = {-1, 1, 0, size};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 5};
Line(5) = {5, 6};
Line(6) = {6, 1};
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

// Each list holds the far end, the volume, and the surfaces swept by the six lines.
near[] = Extrude {0, 0, 1} { Surface{1}; };
far[] = Extrude {0, 0, 1} { Surface{near[0]}; };

Physical Surface("inlet", 1) = {near[7], far[7]};
Physical Surface("wall", 2) = {1, far[0], near[2], far[2], near[4], far[4], near[6], far[6]};
Physical Surface("control", 3) = {near[3], far[3]};
Physical Surface("outlet", 4) = {near[5], far[5]};
Physical Volume("fluid", 9) = {near[1], far[1]};
