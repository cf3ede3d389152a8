"""Run by pvpython, with a series and a picture: draw the last frame of the 3D Stokes demo."""

import sys

from paraview import simple

reader = simple.OpenDataFile(sys.argv[1])
view = simple.GetActiveViewOrCreate("RenderView")
view.ViewSize = [880, 480]
view.ViewTime = reader.TimestepValues[-1]
view.UseColorPaletteForBackground, view.Background = 0, [1, 1, 1]
view.OrientationAxesVisibility = 0

half = simple.Clip(
    Input=simple.Tessellate(Input=reader, ChordError=0, MaximumNumberofSubdivisions=2)
)
half.ClipType.Origin, half.ClipType.Normal = [1, 0.5, 0.5], [0, 0, 1]
shown = simple.Show(half, view)
shown.Ambient, shown.Diffuse = 0.6, 0.45
simple.ColorBy(shown, ("POINTS", "velocity", "Magnitude"))
shown.RescaleTransferFunctionToDataRange(False)
colours = simple.GetColorTransferFunction("velocity")
colours.ApplyPreset("Viridis (matplotlib)", True)
shown.SetScalarBarVisibility(view, True)
bar = simple.GetScalarBar(colours, view)
bar.TitleColor = bar.LabelColor = [0, 0, 0]

simple.Render(view)
view.CameraPosition, view.CameraFocalPoint = [-0.3, 1.4, 3.0], [1.08, 0.47, 0.3]
view.CameraViewUp = [0, 1, 0]
simple.SaveScreenshot(sys.argv[2], view)
