// The Schaefer-Turek channel, with the two jets of Rabault et al. (2019): 10 degrees wide, at the cylinder's poles.
// `size` is the element size far downstream; it shrinks to 0.08 of that on the cylinder.
DefineConstant[ size = 0.1 ];
Mesh.ElementOrder = 2;  // curved cells on the cylinder

Point(1) = {0, 0, 0};
Point(2) = {2.2, 0, 0};
Point(3) = {2.2, 0.41, 0};
Point(4) = {0, 0.41, 0};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor

Point(5) = {0.2, 0.2, 0};
degrees[] = {0, 85, 95, 180, 265, 275};
For i In {0:5}
  Point(10 + i) = {0.2 + 0.05*Cos(degrees[i]*Pi/180), 0.2 + 0.05*Sin(degrees[i]*Pi/180), 0};
EndFor
For i In {0:5}
  Circle(10 + i) = {10 + i, 5, 10 + (i + 1) % 6};
EndFor
Transfinite Curve{11, 14} = Max(3, Round(0.2/size) + 1);

Curve Loop(1) = {1:4};
Curve Loop(2) = {10:15};
Plane Surface(1) = {1, 2};

Field[1] = MathEval;
Field[1].F = Sprintf("%.17g * Min(1, 0.08 + 1.6*(Sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.05))", size);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Curve("inlet", 1) = {4};
Physical Curve("outlet", 2) = {2};
Physical Curve("wall", 3) = {1, 3};
Physical Curve("cylinder", 4) = {10:15};
Physical Curve("upper-jet", 5) = {11};
Physical Curve("lower-jet", 6) = {14};
Physical Curve("rim", 7) = {10, 12, 13, 15};
Physical Surface("fluid", 9) = {1};
