\ir ../cascade/setup.sql
DROP INDEX nodes_parent_id_idx;
