# Two rows that may not both exist. The one with the higher id goes.

setup {
    CREATE TABLE users (id int PRIMARY KEY, email text);
    CREATE INDEX ON users (lower(email));
    DO $$ BEGIN PERFORM aic_define('s', 'users a, users b
        WHERE lower(a.email) = lower(b.email) AND a.id < b.id => DELETE b'); END $$;
    DO $$ BEGIN PERFORM aic_enforce('s', 'repair'); END $$;
}

teardown {
    DO $$ BEGIN PERFORM aic_drop('s', true); END $$;
    DROP TABLE users;
}

session s1
setup { SET client_min_messages = warning; }
step rc1 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr1 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser1 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step insert1 { INSERT INTO users VALUES (1, 'ada'); }
step check1 { SET CONSTRAINTS ALL IMMEDIATE; }
step commit1 { COMMIT; }

session s2
setup { SET client_min_messages = warning; }
step rc2 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr2 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser2 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step insert2 { INSERT INTO users VALUES (2, 'ADA'); }
step check2 { SET CONSTRAINTS ALL IMMEDIATE; }
step commit2 { COMMIT; }
step show { TABLE users ORDER BY id; }

permutation rc1 rc2 insert1 insert2 commit1 commit2 show
permutation rr1 rr2 insert1 insert2 commit1 commit2 show
permutation ser1 ser2 insert1 insert2 commit1 commit2 show

permutation rc1 rc2 insert1 insert2 commit2 commit1 show
permutation rr1 rr2 insert1 insert2 commit2 commit1 show
permutation ser1 ser2 insert1 insert2 commit2 commit1 show

permutation rc1 rc2 insert1 insert2 check1 commit2 commit1 show
permutation rr1 rr2 insert1 insert2 check1 commit2 commit1 show
permutation ser1 ser2 insert1 insert2 check1 commit2 commit1 show

permutation rc1 rc2 insert1 insert2 check2 commit1 commit2 show
permutation rr1 rr2 insert1 insert2 check2 commit1 commit2 show
permutation ser1 ser2 insert1 insert2 check2 commit1 commit2 show
