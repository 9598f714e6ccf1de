"""Tables 4.2 to 4.4: the equilibria of the trait model, and their eigenvalues."""

import numpy as np

import jaxeco as je

from .. import Output
from ._shared import equilibrium_table, panels

STATES = {"p2, z": "II: no p1", "p1, z, q": "III: no p2", "p1, p2, z, q": "IV: coexistence"}


def run(quick: bool) -> Output:
    tables = {a_q: equilibrium_table(je.models.trait_switching(a_q=a_q)) for a_q in (0.5, 0.8)}
    figure, row = panels(1, 3, 2.7, sharey=True)
    for ax, (present, title) in zip(row, STATES.items(), strict=True):
        ax.axvline(0, color="0.6", linewidth=0.8)
        for (a_q, table), marker in zip(tables.items(), "ox", strict=True):
            values = table[present]["eigenvalues"]
            ax.plot(np.real(values), np.imag(values), marker, label=f"a_q = {a_q}")
        ax.set(title=title, xlabel="real part")
        ax.locator_params(axis="x", nbins=3)
    row[0].set_ylabel("imaginary part")
    row[0].legend()
    return {"table4_3": figure}, {
        f"a_q={a_q}: {present}": entry
        for a_q, table in tables.items()
        for present, entry in table.items()
    }
