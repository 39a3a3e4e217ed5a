// The Schaefer-Turek channel, with the four jets of Tang et al. (2020): 10 degrees wide, 15 degrees from the poles.
// `size` is the element size far downstream; it shrinks to 0.08 of that on the cylinder.
DefineConstant[ size = 0.08 ];
Mesh.ElementOrder = 2;  // curved cells on the cylinder

Point(1) = {0, 0, 0};
Point(2) = {2.2, 0, 0};
Point(3) = {2.2, 0.41, 0};
Point(4) = {0, 0.41, 0};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor

Point(5) = {0.2, 0.2, 0};
degrees[] = {0, 70, 80, 100, 110, 180, 250, 260, 280, 290};  // from the rear, anticlockwise
For i In {0:9}
  Point(10 + i) = {0.2 + 0.05*Cos(degrees[i]*Pi/180), 0.2 + 0.05*Sin(degrees[i]*Pi/180), 0};
EndFor
For i In {0:9}
  Circle(10 + i) = {10 + i, 5, 10 + (i + 1) % 10};
EndFor
Transfinite Curve{11, 13, 16, 18} = Max(3, Round(0.15/size) + 1);

Curve Loop(1) = {1:4};
Curve Loop(2) = {10:19};
Plane Surface(1) = {1, 2};

// Cells grow more slowly behind the cylinder, where the vortices form.
Field[1] = MathEval;
Field[1].F = Sprintf("%.17g * Min(1, 0.08 + (1.5 - 0.7*Tanh(30*(x - 0.2))) * (Sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.05))", size);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Curve("inlet", 1) = {4};
Physical Curve("outlet", 2) = {2};
Physical Curve("wall", 3) = {1, 3};
Physical Curve("cylinder", 4) = {10:19};
Physical Curve("upper-rear-jet", 5) = {11};
Physical Curve("upper-front-jet", 6) = {13};
Physical Curve("lower-front-jet", 7) = {16};
Physical Curve("lower-rear-jet", 8) = {18};
Physical Curve("rim", 10) = {10, 12, 14, 15, 17, 19};
Physical Surface("fluid", 9) = {1};
