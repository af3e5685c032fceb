"""`tones.sweep`, compiled. It has its own module so that colour transfer works without Numba."""

from numba.extending import register_jitable

from torchslice.color import tones
from torchslice.transport.cpu.jit import kernel

register_jitable(error_model="numpy", forceinline=True)(tones.gain_and_loss)
sweep = kernel(tones.sweep)
