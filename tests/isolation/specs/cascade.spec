# A row arrives below one that a concurrent repair deletes.

setup {
    CREATE TABLE parent (id int PRIMARY KEY, note text);
    CREATE TABLE child (id int PRIMARY KEY, parent_id bigint);
    CREATE INDEX ON child (parent_id);
    INSERT INTO parent VALUES (1), (2);
    INSERT INTO child VALUES (20, 2);
    CREATE TABLE leaf (child_id int PRIMARY KEY);
    DO $$ BEGIN PERFORM aic_define('s', 'child c, NOT parent(id = c.parent_id) => DELETE c;
        leaf l, NOT child(id = l.child_id) => DELETE l'); END $$;
    DO $$ BEGIN PERFORM aic_enforce('s', 'repair'); END $$;
}

teardown {
    DO $$ BEGIN PERFORM aic_drop('s', true); END $$;
    DROP TABLE parent, child, leaf;
}

session s1
setup { SET client_min_messages = warning; }
step rc1 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr1 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser1 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step insert_leaf { INSERT INTO leaf VALUES (20); }
step rescue_child { UPDATE child SET parent_id = 1; }
step check1 { SET CONSTRAINTS ALL IMMEDIATE; }
step commit1 { COMMIT; }

session s2
setup { SET client_min_messages = warning; }
step rc2 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr2 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser2 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step delete_parent { DELETE FROM parent WHERE id = 2; }
step check2 { SET CONSTRAINTS ALL IMMEDIATE; }
step commit2 { COMMIT; }
step show { SELECT ARRAY(SELECT c FROM child c) AS children, ARRAY(TABLE leaf) AS leaves; }

permutation rc1 rc2 insert_leaf delete_parent commit1 commit2 show
permutation rr1 rr2 insert_leaf delete_parent commit1 commit2 show
permutation ser1 ser2 insert_leaf delete_parent commit1 commit2 show

permutation rc1 rc2 insert_leaf delete_parent commit2 commit1 show
permutation rr1 rr2 insert_leaf delete_parent commit2 commit1 show
permutation ser1 ser2 insert_leaf delete_parent commit2 commit1 show

permutation rc1 rc2 insert_leaf delete_parent check1 commit2 commit1 show
permutation rr1 rr2 insert_leaf delete_parent check1 commit2 commit1 show
permutation ser1 ser2 insert_leaf delete_parent check1 commit2 commit1 show

permutation rc1 rc2 insert_leaf delete_parent check2 commit1 commit2 show
permutation rr1 rr2 insert_leaf delete_parent check2 commit1 commit2 show
permutation ser1 ser2 insert_leaf delete_parent check2 commit1 commit2 show

permutation rc1 rc2 rescue_child delete_parent commit2 commit1 show
permutation rr1 rr2 rescue_child delete_parent commit2 commit1 show
permutation ser1 ser2 rescue_child delete_parent commit2 commit1 show
