-- Times are ISO 8601 in UTC. Lists and objects are the JSON of Qiskit Experiments' encoder.

CREATE TABLE IF NOT EXISTS runs (
    id TEXT PRIMARY KEY NOT NULL,
    experiment_type TEXT,
    backend TEXT,
    qubits TEXT NOT NULL,
    tags TEXT NOT NULL,
    notes TEXT,
    started TEXT NOT NULL,
    ended TEXT,
    created TEXT NOT NULL,
    updated TEXT NOT NULL,
    details TEXT NOT NULL  -- job ids and the other fields that nothing searches
);

-- A parent names its children before they are saved, so child_id may not be in runs yet.
CREATE TABLE IF NOT EXISTS children (
    run_id TEXT NOT NULL REFERENCES runs ON DELETE CASCADE,
    child_id TEXT NOT NULL,
    UNIQUE (run_id, child_id)
);
CREATE INDEX IF NOT EXISTS children_by_child ON children (child_id);

-- The parts that a save has announced and not yet delivered.
CREATE TABLE IF NOT EXISTS pending (
    run_id TEXT NOT NULL REFERENCES runs ON DELETE CASCADE,
    part TEXT NOT NULL,
    name TEXT NOT NULL DEFAULT '',
    UNIQUE (run_id, part, name)
);

CREATE TABLE IF NOT EXISTS results (
    id TEXT PRIMARY KEY NOT NULL,
    run_id TEXT NOT NULL REFERENCES runs ON DELETE CASCADE,
    name TEXT,
    experiment_type TEXT,  -- differs from the run's in a flattened composite
    backend TEXT,
    components TEXT NOT NULL,
    pauli TEXT,
    quality TEXT NOT NULL,
    tags TEXT NOT NULL,
    nominal REAL,  -- NULL unless the value is a real number
    std_dev REAL,
    value TEXT NOT NULL,
    extra TEXT NOT NULL,
    details TEXT NOT NULL,
    error_terms BLOB  -- little-endian (uint32 source, float64 size) pairs; sources are per run
);
CREATE INDEX IF NOT EXISTS results_by_run ON results (run_id);
CREATE INDEX IF NOT EXISTS results_by_name ON results (name, pauli);
CREATE INDEX IF NOT EXISTS results_by_components ON results (components, name, pauli);

CREATE TABLE IF NOT EXISTS figures (
    run_id TEXT NOT NULL REFERENCES runs ON DELETE CASCADE,
    name TEXT NOT NULL,
    content BLOB NOT NULL,  -- zlib
    UNIQUE (run_id, name)
);

CREATE TABLE IF NOT EXISTS files (
    run_id TEXT NOT NULL REFERENCES runs ON DELETE CASCADE,
    name TEXT NOT NULL,
    content BLOB NOT NULL,
    UNIQUE (run_id, name)
);

-- A run's metadata is the JSON that its chunks spell in order. Runs share equal chunks.
CREATE TABLE IF NOT EXISTS chunks (
    digest TEXT PRIMARY KEY NOT NULL,  -- SHA-256 of content
    content BLOB NOT NULL
);
CREATE TABLE IF NOT EXISTS metadata (
    run_id TEXT NOT NULL REFERENCES runs ON DELETE CASCADE,
    position INTEGER NOT NULL,
    digest TEXT NOT NULL REFERENCES chunks,
    UNIQUE (run_id, position)
);
CREATE INDEX IF NOT EXISTS metadata_by_digest ON metadata (digest);
