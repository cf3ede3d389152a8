// The unit disc, with curved cells.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Physical Curve("wall", 1) = {1};
Physical Surface("section", 2) = {1};
Mesh.MeshSizeMax = 0.1;
Mesh.ElementOrder = 2;
