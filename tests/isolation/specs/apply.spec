# aic_apply makes writers wait and not readers, and refuses a repair that a writer has made stale.

setup {
    CREATE TABLE parent (id int PRIMARY KEY, note text);
    CREATE TABLE child (id int PRIMARY KEY, parent_id bigint);
    CREATE INDEX ON child (parent_id);
    INSERT INTO parent VALUES (1), (2);
    INSERT INTO child VALUES (20, 2);
    INSERT INTO child VALUES (30, 3);
    DO $$ BEGIN PERFORM aic_define('s', 'child c, NOT parent(id = c.parent_id) => DELETE c'); END $$;
    CREATE TABLE saved AS SELECT aic_repairs('s') AS repair;
}

teardown {
    DO $$ BEGIN PERFORM aic_drop('s', true); END $$;
    DROP TABLE parent, child, saved;
}

session s1
setup { SET client_min_messages = warning; }
step rc1 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr1 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser1 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step apply { SELECT deleted FROM saved, aic_apply(repair); }
step best { SELECT deleted FROM aic_apply_best('s'); }
step commit1 { COMMIT; }

session s2
setup { SET client_min_messages = warning; }
step rc2 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr2 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser2 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step insert_parent { INSERT INTO parent VALUES (3); }
step insert_orphan { INSERT INTO child VALUES (40, 4); }
step audit { SELECT violations FROM aic_audit(); }
step apply_too { SELECT deleted FROM saved, aic_apply(repair); }
step commit2 { COMMIT; }
step show { SELECT ARRAY(SELECT id FROM parent ORDER BY 1) AS parents, ARRAY(SELECT c FROM child c ORDER BY 1) AS children; }

permutation rc1 rc2 apply audit insert_parent commit1 commit2 show
permutation rr1 rr2 apply audit insert_parent commit1 commit2 show
permutation ser1 ser2 apply audit insert_parent commit1 commit2 show

permutation rc1 rc2 insert_parent apply commit2 commit1 show
permutation rr1 rr2 insert_parent apply commit2 commit1 show
permutation ser1 ser2 insert_parent apply commit2 commit1 show

permutation rc1 rc2 insert_parent best commit2 commit1 show
permutation rr1 rr2 insert_parent best commit2 commit1 show
permutation ser1 ser2 insert_parent best commit2 commit1 show

permutation rc1 rc2 insert_orphan best commit2 commit1 show
permutation rr1 rr2 insert_orphan best commit2 commit1 show
permutation ser1 ser2 insert_orphan best commit2 commit1 show

permutation rc1 rc2 apply apply_too commit1 commit2 show
permutation rr1 rr2 apply apply_too commit1 commit2 show
permutation ser1 ser2 apply apply_too commit1 commit2 show
