"""Run by pvpython: draw the last frame of the 3D Stokes demo. Arguments: the series, the picture."""

import sys

from paraview import simple

reader = simple.OpenDataFile(sys.argv[1])
view = simple.GetActiveViewOrCreate("RenderView")
view.ViewTime = reader.TimestepValues[-1]
view.UseColorPaletteForBackground, view.Background = 0, [1, 1, 1]
view.OrientationAxesVisibility = 0

half = simple.Clip(Input=simple.Tessellate(Input=reader))
half.ClipType.Origin, half.ClipType.Normal = [1, 0.5, 0.5], [0, 0, 1]
shown = simple.Show(half, view)
simple.ColorBy(shown, ("POINTS", "velocity", "Magnitude"))
shown.RescaleTransferFunctionToDataRange(False)
colours = simple.GetColorTransferFunction("velocity")
colours.ApplyPreset("Viridis (matplotlib)", True)
shown.SetScalarBarVisibility(view, True)
bar = simple.GetScalarBar(colours, view)
bar.TitleColor = bar.LabelColor = [0, 0, 0]

view.CameraPosition, view.CameraFocalPoint = [-0.3, 1.4, 3.0], [1.08, 0.47, 0.3]
view.CameraViewUp = [0, 1, 0]
simple._DisableFirstRenderCameraReset()
simple.SaveScreenshot(sys.argv[2], view, ImageResolution=[880, 480])
