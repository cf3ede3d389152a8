"""Run by pvpython: describe a series as ParaView sees it, with the velocity at a point."""

import json
import sys

from paraview import servermanager, simple

reader = simple.OpenDataFile(sys.argv[1])
times = list(reader.TimestepValues)
probe = simple.ProbeLocation(Input=reader, ProbeType="Fixed Radius Point Source")
probe.ProbeType.Center = [float(item) for item in sys.argv[2:]]
probe.UpdatePipeline(times[-1])
reader.UpdatePipeline(times[-1])
ranges = {array.GetName(): array.GetRange() for array in reader.PointData}
velocity = servermanager.Fetch(probe).GetPointData().GetArray("velocity").GetTuple(0)
print(json.dumps({"times": times, "ranges": ranges, "velocity": velocity}))
