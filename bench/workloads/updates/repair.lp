% customer(Id). order(Id, Customer). line(Id, Order).
clear(order(O)) :- order(O, C), not customer(C).
clear(line(L)) :- line(L, O), not order(O, _).

#minimize { 1, X : clear(X) }.
#show clear/1.
