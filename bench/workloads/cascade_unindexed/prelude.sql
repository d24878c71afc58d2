-- By hand, building the index for the occasion beats scanning the table at every level.
CREATE INDEX ON nodes (parent_id);
