// A unit cavity in the floor of a channel. The floor is a wall from x = -0.4 to 1.75, and slips elsewhere.
// `size` is the element size at 0.15 from the cavity's walls, and it grows further from them.
// It is 0.4 of that on the cavity's walls, 0.2 along the shear layer,
// and 0.05 at the cavity's two edges and where the boundary layer begins.
DefineConstant[ size = 0.042 ];

Point(1) = {-1.2, 0, 0};
Point(2) = {-0.4, 0, 0};
Point(3) = {0, 0, 0};
Point(4) = {0, -1, 0};
Point(5) = {1, -1, 0};
Point(6) = {1, 0, 0};
Point(7) = {1.1, 0, 0};
Point(8) = {1.75, 0, 0};
Point(9) = {2.5, 0, 0};
Point(10) = {2.5, 0.5, 0};
Point(11) = {-1.2, 0.5, 0};
For i In {1:11}
  Line(i) = {i, i % 11 + 1};
EndFor
Curve Loop(1) = {1:11};
Plane Surface(1) = {1};

// Sizes grow with the distance from the line y = 0 between x = -0.4 and 1.2, from the cavity's walls and from the edges.
Field[1] = MathEval;
Field[1].F = Sprintf("%.17g * (0.2 + 5*Sqrt(Max(Max(-0.4 - x, x - 1.2), 0)^2/25 + Max(Abs(y) - 0.02, 0)^2))", size);
Field[2] = MathEval;
Field[2].F = Sprintf("%.17g * (0.4 + 4*Abs(Min(Min(x, 1 - x), y + 1)) + 20*Max(y, 0))", size);
Field[3] = MathEval;
Field[3].F = Sprintf("%.17g * (0.05 + 4*Sqrt(Min(Min((x + 0.4)^2, x^2), (x - 1)^2) + y^2))", size);
Field[4] = Min;
Field[4].FieldsList = {1, 2, 3};
Background Field = 4;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Curve("inlet", 1) = {11};
Physical Curve("outlet", 2) = {9};
Physical Curve("slip", 3) = {1, 8, 10};
Physical Curve("wall", 4) = {2:7};
Physical Curve("sensor", 5) = {6};
Physical Surface("fluid", 9) = {1};
