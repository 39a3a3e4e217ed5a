// A cylinder of diameter 1 in an open stream.
DefineConstant[ size = 0.14 ];
Mesh.ElementOrder = 2;
far = 16*size;
Point(1) = {-8, -8, 0, far}; Point(2) = {16, -8, 0, far}; Point(3) = {16, 8, 0, far}; Point(4) = {-8, 8, 0, far};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Point(5) = {0, 0, 0, size}; Point(6) = {0.5, 0, 0, size}; Point(7) = {0, 0.5, 0, size};
Point(8) = {-0.5, 0, 0, size}; Point(9) = {0, -0.5, 0, size};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 8}; Circle(7) = {8, 5, 9}; Circle(8) = {9, 5, 6};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5:8}; Plane Surface(1) = {1, 2};

Field[1] = Box; Field[1].XMin = -1; Field[1].XMax = 9; Field[1].YMin = -1.5; Field[1].YMax = 1.5;
Field[1].VIn = 4*size; Field[1].VOut = far; Field[1].Thickness = 4;
Field[2] = Distance; Field[2].CurvesList = {5:8};
Field[3] = Threshold; Field[3].InField = 2; Field[3].SizeMin = size; Field[3].SizeMax = far;
Field[3].DistMin = 0.1; Field[3].DistMax = 6;
Field[4] = Min; Field[4].FieldsList = {1, 3}; Background Field = 4;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Curve("inlet") = {4}; Physical Curve("outlet") = {2}; Physical Curve("sides") = {1, 3};
Physical Curve("body") = {5:8};
Physical Surface("fluid") = {1};
