# Write skew: each removes one of the two rows of which one must stay.

setup {
    CREATE TABLE doctors (id int PRIMARY KEY, on_call bool);
    INSERT INTO doctors VALUES (1, true), (2, true);
    DO $$ BEGIN PERFORM aic_define('s', 'NOT doctors(WHERE on_call)'); END $$;
    DO $$ BEGIN PERFORM aic_enforce('s', 'reject'); END $$;
}

teardown {
    DO $$ BEGIN PERFORM aic_drop('s', true); END $$;
    DROP TABLE doctors;
}

session s1
setup { SET client_min_messages = warning; }
step rc1 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr1 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser1 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step leave { UPDATE doctors SET on_call = false WHERE id = 1; }
step check1 { SET CONSTRAINTS ALL IMMEDIATE; }
step commit1 { COMMIT; }

session s2
setup { SET client_min_messages = warning; }
step rc2 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr2 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser2 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step resign { DELETE FROM doctors WHERE id = 2; }
step commit2 { COMMIT; }
step show { TABLE doctors ORDER BY id; }

permutation rc1 rc2 leave resign commit1 commit2 show
permutation rr1 rr2 leave resign commit1 commit2 show
permutation ser1 ser2 leave resign commit1 commit2 show

permutation rc1 rc2 leave resign check1 commit2 commit1 show
permutation rr1 rr2 leave resign check1 commit2 commit1 show
permutation ser1 ser2 leave resign check1 commit2 commit1 show
