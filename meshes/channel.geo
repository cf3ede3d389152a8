// A channel with a round obstacle just below its axis.
SetFactory("OpenCASCADE");
DefineConstant[size = 0.04];
Rectangle(1) = {0, 0, 0, 2, 0.5};
Disk(2) = {0.5, 0.24, 0, 0.1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
e = 1e-4;
obstacle() = Curve In BoundingBox{0.3, 0.1, -e, 0.7, 0.4, e};
Physical Curve("inlet", 1) = Curve In BoundingBox{-e, -e, -e, e, 0.5 + e, e};
Physical Curve("outlet", 2) = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 0.5 + e, e};
Physical Curve("walls", 3) = Curve In BoundingBox{-e, -e, -e, 2 + e, e, e};
Physical Curve("walls", 3) += Curve In BoundingBox{-e, 0.5 - e, -e, 2 + e, 0.5 + e, e};
Physical Curve("obstacle", 4) = obstacle();
Physical Surface("fluid", 5) = {3};
Mesh.MeshSizeMax = size;
MeshSize{PointsOf{Curve{obstacle()};}} = size / 3;
