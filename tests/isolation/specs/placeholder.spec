# Two children of one missing parent get one placeholder between them.

setup {
    CREATE TABLE parent (id int PRIMARY KEY, note text);
    CREATE TABLE child (id int PRIMARY KEY, parent_id bigint);
    CREATE INDEX ON child (parent_id);
    INSERT INTO parent VALUES (1), (2);
    INSERT INTO child VALUES (20, 2);
    DO $$ BEGIN PERFORM aic_define('s', 'child c, NOT parent(id = c.parent_id) => INSERT parent'); END $$;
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
step insert1 { INSERT INTO child VALUES (30, 3); }
step check1 { SET CONSTRAINTS ALL IMMEDIATE; }
step commit1 { COMMIT; }

session s2
setup { SET client_min_messages = warning; }
step rc2 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr2 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser2 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step insert2 { INSERT INTO child VALUES (31, 3); }
step insert_parent { INSERT INTO parent VALUES (3); }
step commit2 { COMMIT; }
step show { SELECT ARRAY(SELECT id FROM parent ORDER BY 1) AS parents, ARRAY(SELECT c FROM child c ORDER BY 1) AS children; }

permutation rc1 rc2 insert1 insert2 commit1 commit2 show
permutation rr1 rr2 insert1 insert2 commit1 commit2 show
permutation ser1 ser2 insert1 insert2 commit1 commit2 show

permutation rc1 rc2 insert1 insert2 check1 commit2 commit1 show
permutation rr1 rr2 insert1 insert2 check1 commit2 commit1 show
permutation ser1 ser2 insert1 insert2 check1 commit2 commit1 show

permutation rc1 rc2 insert1 insert_parent commit2 commit1 show
permutation rr1 rr2 insert1 insert_parent commit2 commit1 show
permutation ser1 ser2 insert1 insert_parent commit2 commit1 show

permutation rc1 rc2 insert1 insert_parent commit1 commit2 show
permutation rr1 rr2 insert1 insert_parent commit1 commit2 show
permutation ser1 ser2 insert1 insert_parent commit1 commit2 show
