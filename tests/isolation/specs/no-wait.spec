# Writes that cannot break a rule together: no step here may wait or fail.

setup {
    CREATE TABLE parent (id int PRIMARY KEY, note text);
    CREATE TABLE child (id int PRIMARY KEY, parent_id bigint);
    CREATE INDEX ON child (parent_id);
    INSERT INTO parent VALUES (1), (2);
    INSERT INTO child VALUES (20, 2);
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
step insert_child { INSERT INTO child VALUES (10, 1); }
step orphan { INSERT INTO child VALUES (40, 4); }
step check1 { SET CONSTRAINTS ALL IMMEDIATE; }
step commit1 { COMMIT; }

session s2
setup { SET client_min_messages = warning; }
step rc2 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr2 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser2 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step sibling { INSERT INTO child VALUES (11, 1); }
step edit_parent { UPDATE parent SET note = 'new' WHERE id = 1; }
step new_parent { INSERT INTO parent VALUES (3); }
step other_parent { DELETE FROM parent WHERE id = 2; }
step commit2 { COMMIT; }
step show { SELECT ARRAY(SELECT id FROM parent ORDER BY 1) AS parents, ARRAY(SELECT c FROM child c ORDER BY 1) AS children; }

permutation rc1 rc2 insert_child check1 sibling commit2 commit1 show
permutation rr1 rr2 insert_child check1 sibling commit2 commit1 show
permutation ser1 ser2 insert_child check1 sibling commit2 commit1 show

permutation rc1 rc2 insert_child check1 edit_parent commit2 commit1 show
permutation rr1 rr2 insert_child check1 edit_parent commit2 commit1 show
permutation ser1 ser2 insert_child check1 edit_parent commit2 commit1 show

permutation rc1 rc2 insert_child check1 new_parent commit2 commit1 show
permutation rr1 rr2 insert_child check1 new_parent commit2 commit1 show
permutation ser1 ser2 insert_child check1 new_parent commit2 commit1 show

permutation rc1 rc2 insert_child check1 other_parent commit2 commit1 show
permutation rr1 rr2 insert_child check1 other_parent commit2 commit1 show
permutation ser1 ser2 insert_child check1 other_parent commit2 commit1 show

permutation rc1 rc2 orphan check1 other_parent commit2 commit1 show
permutation rr1 rr2 orphan check1 other_parent commit2 commit1 show
permutation ser1 ser2 orphan check1 other_parent commit2 commit1 show
