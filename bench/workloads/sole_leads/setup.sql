\ir ../leads/setup.sql

CREATE UNIQUE INDEX ON members (team) WHERE is_lead;
