"""The light of an atom that a laser drives on resonance.

A strong drive splits its spectrum into the Mollow triplet, with side lines at the Rabi frequency.
The photons come one at a time: g⁽²⁾(0) is 0, since the atom must be excited again after each.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qcm

DRIVES = (1.0, 4.0, 10.0)  # Rabi frequencies, in units of the decay rate

lower = np.array([[0, 1], [0, 0]])
excited = lower.T @ lower
omegas, delays = np.linspace(-14, 14, 701), np.linspace(0, 7, 701)

spectra, coherences = [], []
for rabi in DRIVES:
    atom = qcm.Lindblad(hamiltonian=[rabi / 2 * (lower + lower.T)], jumps=[lower])
    spectra.append(qcm.spectrum(atom, omegas, lower.T, lower))
    pairs = qcm.correlation(atom, None, delays, excited, lower, lower.T)
    population = qcm.steady_state(atom, observables={"excited": excited}).expect["excited"]
    coherences.append(pairs.real / population**2)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for rabi, light, g2 in zip(DRIVES, spectra, coherences, strict=True):
    left.plot(omegas, light, label=f"Ω = {rabi:g}γ")
    right.plot(delays, g2)
left.set(xlabel="(ω − laser frequency)/γ", ylabel="γS(ω)", title="Incoherent spectrum")
left.legend()
right.axhline(1, color="grey", linestyle=":")
right.set(xlabel="γτ", ylabel="g⁽²⁾(τ)", title="Antibunching")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/mollow.png")
