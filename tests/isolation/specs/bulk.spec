# A write too large for a lock on each value still takes turns with a small one.

setup {
    CREATE TABLE parent (id int PRIMARY KEY, note text);
    CREATE TABLE child (id int PRIMARY KEY, parent_id bigint);
    CREATE INDEX ON child (parent_id);
    INSERT INTO parent VALUES (1), (2);
    INSERT INTO child VALUES (20, 2);
    INSERT INTO parent SELECT generate_series(100, 1099);
    DO $$ BEGIN PERFORM aic_define('s', 'child c, NOT parent(id = c.parent_id) => DELETE c'); END $$;
    DO $$ BEGIN PERFORM aic_enforce('s', 'repair'); END $$;
}

teardown {
    DO $$ BEGIN PERFORM aic_drop('s', true); END $$;
    DROP TABLE parent, child;
}

session s1
setup { SET client_min_messages = warning; }
step rc1 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr1 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser1 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step load { INSERT INTO child SELECT n, n FROM generate_series(100, 1099) n; }
step check1 { SET CONSTRAINTS ALL IMMEDIATE; }
step commit1 { COMMIT; }

session s2
setup { SET client_min_messages = warning; }
step rc2 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr2 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser2 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step delete_parent { DELETE FROM parent WHERE id = 500; }
step check2 { SET CONSTRAINTS ALL IMMEDIATE; }
step commit2 { COMMIT; }
step show { SELECT (SELECT count(*) FROM child) AS children, violations FROM aic_audit(); }

permutation rc1 rc2 load delete_parent check1 commit2 commit1 show
permutation rr1 rr2 load delete_parent check1 commit2 commit1 show
permutation ser1 ser2 load delete_parent check1 commit2 commit1 show

permutation rc1 rc2 load delete_parent check2 commit1 commit2 show
permutation rr1 rr2 load delete_parent check2 commit1 commit2 show
permutation ser1 ser2 load delete_parent check2 commit1 commit2 show
