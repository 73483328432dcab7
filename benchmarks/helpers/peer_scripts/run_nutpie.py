"""Sample one of this folder's PyMC models for `benchmarks.helpers.peers.nutpie`. It needs no bqreg."""

import importlib
import sys
import time
from pathlib import Path

import numpy as np
import nutpie

if __name__ == "__main__":
    folder, model = Path(sys.argv[1]), importlib.import_module(sys.argv[2])
    draws, warmup, chains, seed = map(int, sys.argv[3:7])
    arrays = {
        name: array if array.ndim else array.item() for name, array in np.load(folder / "arrays.npz").items()
    }
    compiled = nutpie.compile_pymc_model(model.build(**arrays))
    began = time.perf_counter()
    trace = nutpie.sample(compiled, draws=draws, tune=warmup, chains=chains, seed=seed, progress_bar=False)
    seconds = time.perf_counter() - began
    columns = [trace.posterior[name].to_numpy().reshape(chains, draws, -1) for name in sys.argv[7:]]
    np.savez(folder / "draws.npz", draws=np.concatenate(columns, axis=2), seconds=seconds)
