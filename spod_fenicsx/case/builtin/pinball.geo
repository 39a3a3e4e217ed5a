// The fluidic pinball: three cylinders of diameter 1. The lower half mirrors the upper one, so that the mesh
// keeps the symmetric steady flow, which a pitchfork bifurcation makes sensitive near Reynolds number 68.
// `size` is the element size far away; it is 0.2 of that in the near wake and 0.08 on the cylinders.
DefineConstant[ size = 2.2 ];
Mesh.ElementOrder = 2;  // curved cells on the cylinders
rear = 1.5*Cos(Pi/6);

Point(1) = {-6, 0, 0};
Point(2) = {-0.5, 0, 0};
Point(3) = {0.5, 0, 0};
Point(4) = {20, 0, 0};
Point(5) = {0, 0, 0};
Line(1) = {1, 2};
Line(2) = {3, 4};

For half In {1:2}
  side = 3 - 2*half;
  n = 10*half;
  Point(n) = {0, 0.5*side, 0};
  Point(n + 1) = {20, 6*side, 0};
  Point(n + 2) = {-6, 6*side, 0};
  Point(n + 3) = {rear, 0.75*side, 0};
  For i In {0:3}
    Point(n + 4 + i) = {rear + 0.5*Cos(i*Pi/2), (0.75 + 0.5*Sin(i*Pi/2))*side, 0};
  EndFor
  Circle(n) = {2, 5, n};
  Circle(n + 1) = {n, 5, 3};
  Line(n + 2) = {4, n + 1};
  Line(n + 3) = {n + 1, n + 2};
  Line(n + 4) = {n + 2, 1};
  For i In {0:3}
    Circle(n + 5 + i) = {n + 4 + i, n + 3, n + 4 + (i + 1) % 4};
  EndFor
  Curve Loop(n) = {1, n, n + 1, 2, n + 2, n + 3, n + 4};
  Curve Loop(n + 1) = {n + 5:n + 8};
  Plane Surface(half) = {n, n + 1};
EndFor
Periodic Surface{2} = {1} Affine{1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1};

// The smaller of two sizes: one grows with the distance from the cylinders, one with that from the near wake.
Field[1] = MathEval;
Field[1].F = Sprintf("%.17g * (0.08 + 0.2*(Min(Sqrt(x^2 + y^2), Sqrt((x - 1.3)^2 + (Abs(y) - 0.75)^2)) - 0.5))", size);
Field[2] = MathEval;
Field[2].F = Sprintf("%.17g * Min(1, 0.18 + 0.015*Abs(x - 3) + 0.15*Max(0, Abs(y) - 2) + 0.2*Max(0, -x))", size);
Field[3] = Min;
Field[3].FieldsList = {1, 2};
Background Field = 3;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Curve("inlet", 1) = {14, 24};
Physical Curve("outlet", 2) = {12, 22};
Physical Curve("sides", 3) = {13, 23};
Physical Curve("front", 4) = {10, 11, 20, 21};
Physical Curve("top", 5) = {15:18};
Physical Curve("bottom", 6) = {25:28};
Physical Surface("fluid", 9) = {1, 2};
