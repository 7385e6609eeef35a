-- A dump of a killed service's database: a job that is done, one that failed, and one with a checkpoint.
-- That checkpoint's digest is of no real build, and its content is cut short.
BEGIN TRANSACTION;
CREATE TABLE events (
        job INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
        number INTEGER NOT NULL,
        name TEXT NOT NULL,
        data TEXT NOT NULL,
        PRIMARY KEY (job, number)
    );
INSERT INTO "events" VALUES(1,1,'estimate','{"status":"running","method":"rrmc","unbiased":true,"confidence":0.95,"samples":256,"steps":10923,"seconds":0.06836027599956651,"seed":1,"device":"cpu","version":"0.1.0","estimates":[{"name":"y(10)","mean":0.580446199032045,"variance":3.2129864056654983e-07,"std_error":3.542700685512516e-05,"bias":0.0,"low":0.5803758570155072,"high":0.5805165410485827}],"warnings":[],"details":{"instruction_set":"avx2","step_chosen_by":"pilot runs, so that the least number of samples meets the tolerance","control":3,"roulette":1.0,"splitting":1,"steps_per_sample":22,"step":0.625,"smallest_step":0.4166666666666667,"convergence":[{"steps":10923,"mean":[0.580446199032045],"half_width":[7.034201653777217e-05]}]}}');
INSERT INTO "events" VALUES(1,2,'result','{"status":"converged","method":"rrmc","unbiased":true,"confidence":0.95,"samples":1024,"steps":49598,"seconds":0.08020756199994139,"seed":1,"device":"cpu","version":"0.1.0","estimates":[{"name":"y(10)","mean":0.5804347278446467,"variance":2.7934208214370173e-07,"std_error":1.6516506957993833e-05,"bias":0.0,"low":0.5804023015163818,"high":0.5804671541729115}],"warnings":[],"details":{"instruction_set":"avx2","step_chosen_by":"pilot runs, so that the least number of samples meets the tolerance","control":3,"roulette":1.0,"splitting":1,"steps_per_sample":22,"step":0.625,"smallest_step":0.4166666666666667,"convergence":[{"steps":10923,"mean":[0.580446199032045],"half_width":[7.034201653777217e-05]},{"steps":49598,"mean":[0.5804347278446467],"half_width":[3.242632826483405e-05]}]}}');
INSERT INTO "events" VALUES(2,1,'estimate','{"status":"running","method":"rrmc","unbiased":true,"confidence":0.95,"samples":0,"steps":0,"seconds":0.1266429090001111,"seed":1,"device":"cpu","version":"0.1.0","estimates":[{"name":"y(10)","mean":null,"variance":null,"std_error":null,"bias":null,"low":null,"high":null}],"warnings":[],"details":{"instruction_set":"avx2","convergence":[]}}');
INSERT INTO "events" VALUES(2,2,'error','{"type": "about:blank", "title": "Unprocessable Entity", "status": 422, "detail": "the solution overflows double precision (1.8e308), or is undefined, on its way to y(10)", "code": "solve_failed"}');
INSERT INTO "events" VALUES(3,1,'estimate','{"status":"running","method":"rmc","unbiased":true,"confidence":0.95,"samples":65536,"steps":112850,"seconds":0.03382063399976687,"seed":1,"device":"cpu","version":"0.1.0","estimates":[{"name":"y(1)","mean":2.7187347412109375,"variance":0.759326123212653,"std_error":0.0034038797193419977,"bias":0.0,"low":2.712062967405321,"high":2.725406515016554}],"warnings":[],"details":{"instruction_set":"avx2","control":"none","roulette":1.0,"splitting":1,"convergence":[{"steps":112850,"mean":[2.7187347412109375],"half_width":[0.006671773805616343]}]}}');
CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        state TEXT NOT NULL CHECK (state IN ('queued', 'done', 'failed', 'cancelled')),
        status TEXT,
        kind TEXT NOT NULL,
        estimate TEXT NOT NULL,
        seed TEXT NOT NULL,
        refines TEXT,
        idempotency_key TEXT UNIQUE,
        request_digest TEXT,
        created TEXT NOT NULL,
        started TEXT,
        finished TEXT,
        rounds INTEGER NOT NULL DEFAULT 0,
        seconds REAL NOT NULL DEFAULT 0,
        reused_samples INTEGER NOT NULL DEFAULT 0,
        deaths INTEGER NOT NULL DEFAULT 0
    );
INSERT INTO "jobs" VALUES(1,'dba2a50a39813f21','done','converged','ode','["y(10)"]','1',NULL,'first','7305270b1452415e34ecb97e395284b2708010ff18cc6bc8e816b10e65d82710','2026-12-24T11:42:19.817+00:00','2026-12-24T11:42:19.825+00:00','2026-12-24T11:42:19.879+00:00',3,0.0773075809997863,0,0);
INSERT INTO "jobs" VALUES(2,'c1be1ba51cd80446','failed',NULL,'ode','["y(10)"]','1',NULL,NULL,NULL,'2026-12-24T11:42:19.906+00:00','2026-12-24T11:42:19.911+00:00','2026-12-24T11:42:20.105+00:00',0,0.0,0,0);
INSERT INTO "jobs" VALUES(3,'cc0cae7de06bf602','queued','running','ode','["y(1)"]','1',NULL,NULL,NULL,'2026-12-24T11:42:20.140+00:00','2026-12-24T11:42:20.146+00:00',NULL,3,4.1124451999621669529e-02,0,0);
CREATE TABLE problems (
        job INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
        document TEXT NOT NULL
    );
INSERT INTO "problems" VALUES(1,'{"kind": "ode", "equations": "y'' = cos(t)*y", "conditions": "y(0) = 1", "estimate": "y(10)", "seed": 1}');
INSERT INTO "problems" VALUES(2,'{"kind": "ode", "equations": "y'' = 800*y", "conditions": "y(0) = 1", "estimate": "y(10)", "seed": 1}');
INSERT INTO "problems" VALUES(3,'{"kind": "ode", "equations": "y'' = y", "conditions": "y(0) = 1", "estimate": "y(1)", "seed": 1, "method": {"name": "rmc", "control": "none"}, "atol": 0.0003, "max_seconds": 600, "threads": 1}');
CREATE TABLE states (
        job INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
        stream INTEGER NOT NULL,
        samples INTEGER NOT NULL,
        digest TEXT NOT NULL,
        checksum INTEGER NOT NULL,
        content BLOB NOT NULL,
        PRIMARY KEY (job, stream, samples)
    );
INSERT INTO "states" VALUES(3,0,524288,'0000d89a27197ab65f4d05c19e3a131e789cff44cd0d61bb247356380b76d76c',172683052,X'010008808020D2F9360100000000D2BC0540000000000000004000000000000022400000DE71636BF840FAE355E47A01');
CREATE TABLE uploads (
        id TEXT PRIMARY KEY,
        name TEXT NOT NULL,
        bytes INTEGER NOT NULL,
        created TEXT NOT NULL
    );
CREATE TABLE uses (
        job INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
        upload TEXT NOT NULL REFERENCES uploads ON DELETE CASCADE,
        PRIMARY KEY (job, upload)
    );
CREATE INDEX jobs_by_state ON jobs (state, number);
CREATE INDEX jobs_by_kind ON jobs (kind, number);
CREATE INDEX jobs_by_end ON jobs (finished);
CREATE INDEX uses_by_upload ON uses (upload);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('jobs',3);
COMMIT;
PRAGMA user_version = 1;
