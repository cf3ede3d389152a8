"""The models of `hydrogen.py` in FESTIM. It prints one run's curve and its time as JSON."""

import json
import sys
import time

from mpi4py import MPI

import basix.ufl
import festim
import numpy as np
import ufl
from dolfinx import mesh

# PETSc's own factorisation is the faster one in 1D, and FESTIM's default, MUMPS, in 2D.
OPTIONS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
# The bundled case rounds Boltzmann's constant.
ELECTRONVOLT = festim.k_B / 8.617e-5


def trap(mobile, volume, name, sites, **rates):
    trapped = festim.Species(name, mobile=False, subdomains=[volume])
    empty = festim.ImplicitSpecies(n=sites, others=[trapped])
    return trapped, festim.Reaction(
        reactant=[mobile, empty], product=trapped, volume=volume, **rates
    )


def desorption(folder):
    material = festim.Material(D_0=4.1e-7, E_D=0.39 * ELECTRONVOLT)
    body = festim.VolumeSubdomain1D(1, borders=[0, 2e-5], material=material)
    surface, mobile = festim.SurfaceSubdomain1D(1, x=0), festim.Species("mobile")
    model = festim.HydrogenTransportProblem(
        mesh=festim.Mesh1D(np.linspace(0, 2e-5, 1001)),
        subdomains=[body, surface],
        species=[mobile],
        reactions=[],
        initial_conditions=[],
        temperature=lambda t: 300 + 2 * max(t - 20, 0),
        boundary_conditions=[festim.FixedConcentrationBC(surface, 0.0, mobile)],
        exports=[festim.SurfaceFlux(mobile, surface)],
        settings=festim.Settings(atol=1e8, rtol=1e-6, final_time=300),
        petsc_options=OPTIONS,
    )
    for name, sites, share, energy in (("shallow", 1e25, 0.8, 1.1), ("deep", 4e24, 1, 1.5)):
        capture = {"k_0": 2.2e-10 * 4.1e-7, "E_k": material.E_D}
        trapped, reaction = trap(
            mobile, body, name, sites, **capture, p_0=1e13, E_p=energy * ELECTRONVOLT
        )

        def loaded(x, filled=share * sites):
            return filled / (1 + ufl.exp((x[0] - 4e-6) / 2e-7)) * ufl.tanh(x[0] / 2e-7)

        model.species.append(trapped)
        model.reactions.append(reaction)
        model.initial_conditions.append(festim.InitialConcentration(loaded, body, trapped))
    return model, 2


def wall(folder):
    stored, element = (
        np.load(f"{folder}/wall.npz"),
        basix.ufl.element("P", "triangle", 1, shape=(2,)),
    )
    layers = [
        festim.VolumeSubdomain(
            k + 1,
            festim.Material(D_0=spread, E_D=0, K_S_0=solubility, E_K_S=0),
            lambda x, k=k: abs(x[0] - k - 0.5) < 0.5 + 1e-9,
        )
        for k, (spread, solubility) in enumerate([(1.0, 1.0), (0.3, 3.0), (2.0, 0.5)])
    ]
    gas, vacuum = (
        festim.SurfaceSubdomain(4 + k, lambda x, k=k: np.isclose(x[0], 3 * k)) for k in (0, 1)
    )
    mobile = festim.Species("mobile", subdomains=layers)
    traps = [
        trap(mobile, layer, f"trapped{layer.id}", sites, k_0=1e4, E_k=0, p_0=release, E_p=0)
        for layer, sites, release in zip(layers, (5.0, 2.0, 1.0), (1e4, 1e3, 1e4), strict=True)
    ]

    def loading(x, t):
        return (1 - ufl.exp(-5 * t)) * ufl.exp(-4 * x[1] ** 2)

    model = festim.HydrogenTransportProblemDiscontinuous(
        mesh=festim.Mesh(
            mesh.create_mesh(MPI.COMM_SELF, stored["cells"], element, stored["points"])
        ),
        subdomains=[*layers, gas, vacuum],
        species=[mobile, *(trapped for trapped, _ in traps)],
        reactions=[reaction for _, reaction in traps],
        interfaces=[festim.Interface(6 + k, layers[k : k + 2], penalty_term=1e5) for k in (0, 1)],
        temperature=300,
        boundary_conditions=[
            festim.FixedConcentrationBC(gas, loading, mobile),
            festim.FixedConcentrationBC(vacuum, 0.0, mobile),
        ],
        exports=[festim.TotalVolume(traps[1][0], layers[1])],
        settings=festim.Settings(atol=1e-7, rtol=1e-5, final_time=8),
        petsc_options=OPTIONS | {"pc_factor_mat_solver_type": "mumps"},
    )
    return model, 0.5


if __name__ == "__main__":
    began, step = time.process_time(), float(sys.argv[3])
    problem, every = {"desorption": desorption, "wall": wall}[sys.argv[1]](sys.argv[2])
    problem.settings.stepsize, problem.show_progress_bar = festim.Stepsize(step), False
    problem.initialise()
    problem.run()
    stride = round(every / step)
    values = [float(value) for value in problem.exports[0].data[stride - 1 :: stride]]
    print(json.dumps([values, time.process_time() - began]))
