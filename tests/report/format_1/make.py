"""How these files were made. They stay as they are: this runs only in a checkout of release 0.1.0, from its root.

Each result comes with what that release's `summary`, `validate` and `predict` gave for it.
"""

import json
import lzma
import tempfile
from pathlib import Path

import arviz as az

import pymc_adaptcal as ac
from tests.report.cases import calibrated


def reports(idata, pointwise):
    summary, few = ac.summary(idata), idata.isel(draw=[0, 7])
    checks = ac.validate(idata).drop_vars(["error", "sd", "pivoted_error"]).isel(output=slice(None, None, 12))
    return {
        "figures": summary.figures,
        "doubts": [doubt.message for doubt in summary.doubts],
        "remarks": [remark.code for remark in summary.remarks],
        "validate": {name: variable.values.tolist() for name, variable in checks.variables.items()},
        "predict": ac.predict(few).values.tolist(),
        "predict_between": ac.predict(few, [0.2, 0.65], random_seed=1).values.tolist() if pointwise else None,
    }


if __name__ == "__main__":
    for name in ("healthy", "starved", "single", "logged", "robust"):
        saved = Path(__file__).with_name(f"{name}.nc.xz")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "result.nc")
            if not saved.exists():
                calibrated(name, draws=15, idata_kwargs={"log_likelihood": False})[0].to_netcdf(str(path))
                saved.write_bytes(lzma.compress(path.read_bytes()))
            path.write_bytes(lzma.decompress(saved.read_bytes()))
            found = json.dumps(reports(az.from_netcdf(str(path)), name == "single"))
        saved.with_name(f"{name}.json.xz").write_bytes(lzma.compress(found.encode()))
