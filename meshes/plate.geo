// The unit square, with a round patch as a group of its own.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {0.6, 0.5, 0, 0.15};
BooleanFragments{Surface{1}; Delete;}{Surface{2}; Delete;}
Physical Surface("patch", 1) = {2};
Physical Surface("rest", 2) = {3};
Physical Curve("rim", 3) = CombinedBoundary{Surface{:};};
Mesh.MeshSizeMax = 0.03;
