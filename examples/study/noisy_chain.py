"""The chain of four, from a noisy recording: each method against the bidirectional topologies."""

from __future__ import annotations

from chain import compare
from grids import chain
from output import parser

from topodsl import Data, EnergyBound, NormBound, Plant, record

PLANT = Plant(inputs=[1] * 4, outputs=[1] * 4, lag=2, prior=NormBound(5))
"""What the paper assumes of the chain besides the recording."""


def recording(energy: float, seed: int = 0) -> Data:
    """300 samples at the paper's noise levels, declared to meet DDᵀ ⪯ ``energy``·I."""
    noise = EnergyBound(energy)
    return record(chain(4), 300, process_noise=0.02, sensor_noise=0.001, noise=noise, seed=seed)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--energy", type=float, default=0.01, help="the noise bound d̄")
    options = arguments.parse_args()
    print(f"Noise bound {options.energy:g}\n")
    compare(PLANT, recording(options.energy), options.quick, options.out / "noisy-chain.png")
