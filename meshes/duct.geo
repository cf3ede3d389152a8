// A square duct with a ball in it.
SetFactory("OpenCASCADE");
DefineConstant[size = 0.16];
Box(1) = {0, 0, 0, 2, 1, 1};
Sphere(2) = {0.8, 0.5, 0.5, 0.25};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
e = 1e-4;
inlet() = Surface In BoundingBox{-e, -e, -e, e, 1 + e, 1 + e};
outlet() = Surface In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, 1 + e};
ball() = Surface In BoundingBox{0.5, 0.2, 0.2, 1.1, 0.8, 0.8};
walls() = Surface{:};
walls() -= {inlet(), outlet(), ball()};
Physical Surface("inlet", 1) = inlet();
Physical Surface("outlet", 2) = outlet();
Physical Surface("walls", 3) = walls();
Physical Surface("obstacle", 4) = ball();
Physical Volume("fluid", 5) = {3};
Mesh.MeshSizeMax = size;
MeshSize{PointsOf{Surface{ball()};}} = 0.7 * size;
