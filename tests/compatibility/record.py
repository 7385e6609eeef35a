"""Records what later versions must keep. Run `python -m tests.compatibility.record` once, on the released commit."""

import json
import pickle
import re
import shutil
import tempfile
from pathlib import Path

import rmcserve
from tests.compatibility import jobs
from tests.compatibility.interface import interface, possible_codes
from tests.services import MATRIX, Service, eventually


def warning_codes():
    """They are those in the manual's table, and in the source's calls that make a warning."""
    root = Path(rmcserve.__file__).resolve().parents[1]
    table = next(root.glob("docs/**/intervals.md")).read_text(encoding="utf-8").partition("## Warnings")[2]
    cells = " ".join(re.findall(r"(?m)^\| (`.*?) \|", table.partition("\n## ")[0]))
    source = "".join(path.read_text(encoding="utf-8") for path in root.glob("rmcserve/**/*.py"))
    made = re.findall(r'(?:Warning|Doubt|Diagnostic)\(\s*"(\w+)"', source)
    return {*re.findall(r"\w+", cells), *made} & possible_codes()


def fill(service):
    """Run jobs to every kind of end, and kill the service amid the last. Return what it answered."""
    upload = service.upload(MATRIX, "matrix.mtx")
    paths = {}
    for name, (problem, _) in jobs.FINISHED.items():
        data = {"data": {"A": upload}} if name == "linear_system" else {}
        paths[name] = service.submit(problem | data, **{"Idempotency-Key": name})
    paths |= {"unreliable": service.submit(jobs.UNRELIABLE), "failed": service.submit(jobs.FAILED)}
    paths["cancelled"] = service.submit(jobs.CANCELLED[0])
    eventually(lambda: service.saved_samples(paths["cancelled"]))
    service.post(f"{paths['cancelled']}/cancel")
    events = {name: list(service.events(path)) for name, path in paths.items()}
    answers = {path: service.get(path).json() for path in (*paths.values(), f"/v1/data/{upload}")}
    listed = service.get("/v1/jobs").json()["jobs"]
    paths |= {name: service.submit(problem) for name, (problem, _) in jobs.INTERRUPTED.items()}
    eventually(lambda: all(service.saved_samples(paths[name]) > 200_000 for name in jobs.INTERRUPTED))
    service.stop("kill")
    assert service.query("SELECT count(*) FROM jobs WHERE finished IS NULL") == [(len(jobs.INTERRUPTED),)]
    # This folds in the write-ahead log, which is several times as large as the database.
    service.query("VACUUM")
    return {"paths": paths, "answers": answers, "events": events, "listed": listed}


def main():
    release = jobs.RELEASES / rmcserve.__version__
    release.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        with Service(folder, checkpoint_seconds=0.02) as service:
            parts = interface(service) | {"warning codes": warning_codes()}
            (folder / "answers.json").write_text(json.dumps(fill(service)))
        service.log_path.unlink()
        result = rmcserve.solve(jobs.FINISHED["ode"][0])
        (folder / "result.pickle").write_bytes(pickle.dumps((result, result.to_dict())))
        shutil.make_archive(release / "saved", "xztar", folder)
    lines = (f"{json.dumps(part)}: {json.dumps(sorted(facts))}" for part, facts in sorted(parts.items()))
    (release / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
